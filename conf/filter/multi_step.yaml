name: multi_step
