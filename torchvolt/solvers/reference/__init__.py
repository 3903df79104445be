"""The reference back end: the paper's problems as CvxpyLayers, solved member by member on the CPU."""
