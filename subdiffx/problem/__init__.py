"""The problem as users state it, and the equations and the series that it stands for. No weak form yet."""
