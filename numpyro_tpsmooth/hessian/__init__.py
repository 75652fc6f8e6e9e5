"""The exact Hessian of an HMM, for both levels. docs/hessian.md derives it."""
