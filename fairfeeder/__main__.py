from fairfeeder.cli import main

main()
