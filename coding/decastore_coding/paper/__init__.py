"""The results of Jardel and Boutros (2015), recomputed, with their values beside ours."""
