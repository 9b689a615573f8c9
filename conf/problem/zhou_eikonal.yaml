# Zhou, Han and Lu's quickest exit from the unit ball.
_target_: mdtorch.problems.zhou_eikonal
reference: mdtorch.problems.published.zhou_eikonal_value
dim: 20
