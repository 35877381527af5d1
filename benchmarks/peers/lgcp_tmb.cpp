// The lattice LGCP of lgcpzoo.models.lgcp (nu = 1), with the same priors, for TMB.
// Tuned as an expert would: the prior's log-determinant is a sum over known
// eigenvalues, so TMB never has to tape a factorisation of Q.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_VECTOR(weights);
  DATA_IVECTOR(cell);        // lattice cell of each count, from 0
  DATA_MATRIX(design);       // columns on which the coefficients' priors are standard normal
  DATA_SCALAR(offset);
  DATA_SPARSE_MATRIX(G);     // graph Laplacian with free edges
  DATA_VECTOR(eigenvalues);  // of G
  DATA_SCALAR(h);
  DATA_SCALAR(range_rate);
  DATA_SCALAR(sigma_rate);
  PARAMETER_VECTOR(beta);
  PARAMETER(log_range);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(u);

  Type k2 = 8 * h * h * exp(-2 * log_range);
  Type tau = exp(-2 * log_sigma) / (4 * M_PI * k2);
  vector<Type> root = k2 * u + G * u;
  Type value = 0.5 * tau * (root * root).sum();
  value -= 0.5 * u.size() * log(tau) + log(k2 + eigenvalues).sum();

  vector<Type> eta = design * beta + offset;
  for (int i = 0; i < counts.size(); i++) {
    Type at = eta(i) + u(cell(i));
    value -= counts(i) * at - weights(i) * exp(at);
  }

  value += 0.5 * (beta * beta).sum();
  value += log_range + range_rate * exp(-log_range);
  value += sigma_rate * exp(log_sigma) - log_sigma;
  return value;
}
