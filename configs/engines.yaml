# Make up records of bus engines, recover the costs behind them, and ask what a subsidy would do:
#   mdp simulate configs/engines.yaml --csv --out outputs/fleet
#   mdp estimate configs/engines.yaml --data outputs/fleet/simulation.csv
#   mdp sweep outputs/engines --vary model.replacement_cost=4..10:2
model:
  name: renewal
  replacement_cost: 10
  maintenance_cost: 0.0025
simulate: {paths: 100, periods: 120}
estimate:
  unknowns:
    model.replacement_cost: 5
    model.maintenance_cost: 0.001
