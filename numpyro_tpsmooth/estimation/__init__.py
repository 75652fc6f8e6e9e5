"""The penalised mode and the lambdas, for any `Objective`."""
