"""`RegistrationObjective`, the module for training loops, with its batched solve and gradient."""
