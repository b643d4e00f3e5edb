model: {name: table, beta: 0.9, file: levels.csv}
