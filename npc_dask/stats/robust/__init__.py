"""The robust estimator: screening, a model of the noise, and its edge."""
