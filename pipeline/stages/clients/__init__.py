"""The problems that the stages can solve: anti-windup, and a user's own."""
