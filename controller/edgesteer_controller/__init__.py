"""The controller, its solvers and the simulator. The public Python API is `edgesteer_controller.api`."""
