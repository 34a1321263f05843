"""What passes are run for: each module takes `Passes`, runs its kernels and makes a record."""
