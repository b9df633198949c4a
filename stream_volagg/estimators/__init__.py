"""The estimators' state and compiled kernels. Private: use them through `Engine`."""
