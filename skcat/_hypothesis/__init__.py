"""What a model says: loglinear structure, blocks, designs and compiled constraints."""
