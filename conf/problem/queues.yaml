# Serve parallel queues, for the least long-run average cost of waiting and of service.
_target_: mdtorch.problems.queues
reference: mdtorch.problems.queues.queues_value
dim: 1
holding: 2.0  # the cost of a unit of length
speed: 10.0   # the highest rate of service
