from rsvpd.cli.main import main

main()
