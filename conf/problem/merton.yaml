# Split wealth between a bank account and a risky asset, with no borrowing or short sales.
_target_: mdtorch.problems.merton
reference: mdtorch.problems.merton.merton_value
rate: 0.06     # of the account
mean: 0.1      # the asset's rate of return
sigma: 0.35    # its volatility
power: 0.5     # of the utility: below 1, and not 0
wealth: 100.0  # paths start within half of this
