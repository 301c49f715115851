"""What a home is offered, how it responds, and what its devices have done."""
