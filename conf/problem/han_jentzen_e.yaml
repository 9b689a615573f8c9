# Han, Jentzen and E's HJB problem, from x = 0. In 100 dimensions V(0, 0) = 4.590162.
_target_: mdtorch.problems.han_jentzen_e
reference: mdtorch.problems.published.han_jentzen_e_value
dim: 100
