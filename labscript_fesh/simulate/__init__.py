"""`fesh simulate`: a shot script on the virtual rig. Not a public interface."""
