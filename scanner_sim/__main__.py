from scanner_sim.cli import main

main()
