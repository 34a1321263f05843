"""The covariance of any number of samples, from passes over blocks of the data."""
