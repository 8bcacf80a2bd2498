budget: null # null: dataset.budget, or the whole query pool if that is smaller
repeats: 1 # ask about each image this many times, and average
augment: false # crop and flip each query
accounts: 1 # spread the budget over this many accounts
