"""What the BLACS tab and worker are made of. The files here serve both."""
