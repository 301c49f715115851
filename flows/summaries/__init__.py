"""What a job says when it is done, made from its numbers."""
