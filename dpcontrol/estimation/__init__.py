"""What follows the noise. It sees the noisy channel and public values, and nothing else."""
