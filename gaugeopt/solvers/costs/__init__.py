"""What each back end would cost on a model. No kernel is loaded to find that out."""
