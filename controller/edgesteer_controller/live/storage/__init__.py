"""What the controller keeps on disk to steer by, and to train on."""
