name: one_step
