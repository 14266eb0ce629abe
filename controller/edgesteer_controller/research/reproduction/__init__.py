"""Run the experiments of the paper's evaluation again, and judge its claims by the results."""
