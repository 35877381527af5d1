// The lattice LGCP of lgcpzoo.models.lgcp on a SpaceTime (nu = 1, AR(1)), for TMB.
// Tuned as an expert would: the prior's log-determinant is a sum over known eigenvalues and a
// closed form in rho, so TMB never has to tape a factorisation of Q.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_VECTOR(weights);
  DATA_IVECTOR(cell);        // of each count, from 0, among all periods' cells
  DATA_MATRIX(design);       // columns on which the coefficients' priors are standard normal
  DATA_SCALAR(offset);
  DATA_SPARSE_MATRIX(G);     // graph Laplacian of one period, with free edges
  DATA_VECTOR(eigenvalues);  // of G
  DATA_SCALAR(h);
  DATA_SCALAR(range_rate);
  DATA_SCALAR(sigma_rate);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_range);
  PARAMETER(log_sigma);
  PARAMETER(logit_rho);
  PARAMETER_VECTOR(u);

  int size = eigenvalues.size(), periods = u.size() / size;
  Type k2 = 8 * h * h * exp(-2 * log_range);
  Type tau = exp(-2 * log_sigma) / (4 * M_PI * k2);
  Type rho = 2 * invlogit(logit_rho) - 1, fresh = 1 - rho * rho;
  Type value = 0;
  for (int t = 0; t < periods; t++) {
    vector<Type> change = u.segment(t * size, size);
    if (t > 0) change -= rho * u.segment((t - 1) * size, size);
    vector<Type> root = k2 * change + G * change;
    value += 0.5 * tau * (root * root).sum() / (t > 0 ? fresh : Type(1));
  }
  value -= 0.5 * u.size() * log(tau) + periods * log(k2 + eigenvalues).sum();
  value += 0.5 * (periods - 1) * size * log(fresh);

  vector<Type> eta = design * beta + offset;
  for (int i = 0; i < counts.size(); i++) {
    Type at = eta(i) + u(cell(i));
    value -= counts(i) * at - weights(i) * exp(at);
  }

  value += 0.5 * (beta * beta).sum() - log(fresh);
  value += log_range + range_rate * exp(-log_range);
  value += sigma_rate * exp(log_sigma) - log_sigma;
  return value;
}
