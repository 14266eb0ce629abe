"""How a plant's services and links behave, with no I/O. The live rig and the simulation run the same models."""
