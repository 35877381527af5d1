// The models of lgcpzoo.models.case_control and aggregated_lgcp on a mesh (nu = 1), for TMB.
// Tuned as an expert would: the prior's log-determinant is a sum over eigenvalues that are found
// beforehand, so TMB never has to tape a factorisation of Q.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(values);       // 0 or 1 for each node, or a count for each polygon
  DATA_IVECTOR(polygon);     // of each node, from 0; empty for cases and controls
  DATA_VECTOR(weights);      // the population at each node
  DATA_MATRIX(design);
  DATA_SPARSE_MATRIX(A);     // from the vertices to the nodes
  DATA_SPARSE_MATRIX(G);     // the stiffness matrix
  DATA_VECTOR(mass);
  DATA_VECTOR(eigenvalues);  // of G over the mass
  DATA_SCALAR(range_rate);
  DATA_SCALAR(sigma_rate);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_range);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(u);

  Type k2 = 8 * exp(-2 * log_range);
  Type tau = exp(-2 * log_sigma) / (4 * M_PI * k2);
  vector<Type> root = k2 * mass * u + G * u;
  Type value = 0.5 * tau * (root * root / mass).sum();
  value -= 0.5 * u.size() * log(tau) + log(k2 + eigenvalues).sum();

  vector<Type> eta = design * beta + A * u;
  if (polygon.size() == 0) {
    value -= (values * eta - log(Type(1) + exp(eta))).sum();
  } else {
    vector<Type> means(values.size());
    means.setZero();
    for (int i = 0; i < eta.size(); i++) means(polygon(i)) += weights(i) * exp(eta(i));
    value += means.sum();
    for (int j = 0; j < values.size(); j++)
      if (asDouble(values(j)) > 0) value -= values(j) * log(means(j));
  }

  value += 0.5 * (beta * beta).sum() / 1000;
  value += log_range + range_rate * exp(-log_range);
  value += sigma_rate * exp(log_sigma) - log_sigma;
  return value;
}
