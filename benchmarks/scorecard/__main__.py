from benchmarks.scorecard.command import main

main()
