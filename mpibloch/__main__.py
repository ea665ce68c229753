from mpibloch.cli.main import program

program()
