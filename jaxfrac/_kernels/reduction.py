def reduce_modes(): pass
