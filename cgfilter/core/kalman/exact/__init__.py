"""The exact filter of a model's own equations, a chunk of time at once.

Given the observations, every coefficient is known in advance. `rates` reads them off the drifts,
`integration` solves each step, `steps` says what each observation sees, and `recursion` is the
square-root Kalman filter and smoother over them. `chunk` and `tape` put those together.

A *stack* is a tensor (time, batch, rows, columns), with the batch axes flattened into one.
"""
