# Sutton and Barto (2018), example 4.2: a firm rents out cars from two lots, and may drive some
# from the north lot to the south one overnight. `size` scales the lots and their custom.

model:
  name: custom
  beta: 0.9
  parameters: {size: 1, rent: 10, driving: 2}
  states:
    north: 0..20*size
    south: 0..20*size
  actions:
    moved: -5..5
  noise:
    wanted_north: {dist: poisson, mean: 3*size}
    wanted_south: {dist: poisson, mean: 4*size}
    back_north: {dist: poisson, mean: 3*size}
    back_south: {dist: poisson, mean: 2*size}
  define:
    ready_north: min(north - moved, 20*size)
    ready_south: min(south + moved, 20*size)
    rented: min(ready_north, wanted_north) + min(ready_south, wanted_south)
  feasible: -south <= moved <= north
  reward: rent*rented - driving*abs(moved)
  next:
    north: min(max(ready_north - wanted_north, 0) + back_north, 20*size)
    south: min(max(ready_south - wanted_south, 0) + back_south, 20*size)
