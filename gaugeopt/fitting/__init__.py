"""What the estimators do around a solve: weigh samples, choose a weight, and fill rows."""
