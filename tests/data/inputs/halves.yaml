model: {name: table, beta: 1, horizon: 1, terminal: [0, 5, 10], file: halves.csv}
