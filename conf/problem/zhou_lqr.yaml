# Zhou, Han and Lu's discounted regulator on the unit ball, until exit.
_target_: mdtorch.problems.zhou_lqr
reference: mdtorch.problems.published.zhou_lqr_value
dim: 20
