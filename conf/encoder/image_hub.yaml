defaults: [image]
