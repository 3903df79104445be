"""The Hydra configs, installed as `torchvolt.conf`."""
