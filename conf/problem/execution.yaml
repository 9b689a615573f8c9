# Sell a holding for the most, against the impact of selling and the cost of waiting.
_target_: mdtorch.problems.execution
reference: mdtorch.problems.execution.execution_value
price: 20.0
impact: 0.05   # on the price, for each unit of the rate of selling
urgency: 0.2   # the cost of holding
penalty: 1.0   # on what is left at T
