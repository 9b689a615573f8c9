# Consume output now, or save it as capital. The reference needs discount = wear (elasticity aversion - 1).
_target_: mdtorch.problems.growth
reference: mdtorch.problems.growth.growth_value
productivity: 0.5
elasticity: 0.3  # of output to capital
wear: 0.05
aversion: 4.0    # 1 is log utility
discount: 0.01
