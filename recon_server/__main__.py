from recon_server.cli import main

main()
