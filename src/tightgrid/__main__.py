from tightgrid.cli import main

main()
