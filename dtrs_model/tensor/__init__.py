"""The Dynamic Tensor Recommender System as published, for any tensor."""
