"""What the families build their hypotheses from: formulas, designs and users' matrices."""
