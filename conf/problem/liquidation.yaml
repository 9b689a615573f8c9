# Sell several positions under a shared limit on the rate of trading.
_target_: mdtorch.problems.liquidation
assets: 3
rate_limit: 3.0     # on the sum of the selling rates
impact: 0.1         # of the first asset; the last has twice as much
risk_aversion: 1.0
correlation: 0.5    # between the prices of each pair of assets
flow: 0.3           # the noise in each position
leftover_cost: 1.0
