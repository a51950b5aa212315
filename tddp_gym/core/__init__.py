"""The rules of every env, each written once.

`rules` has them as plain functions of parameters and state, and `step_map` makes the matrices that a plant's step
needs. The other files keep the state of running episodes in NumPy's buffers, for one episode or a batch.
"""
