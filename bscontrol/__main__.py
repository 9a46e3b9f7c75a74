from bscontrol.cli import main

main()
