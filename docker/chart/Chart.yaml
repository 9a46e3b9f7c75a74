apiVersion: v2
name: bscontrol
description: Shards of bscontrol's cells, behind a router that finds each cell's shard
type: application
version: 0.1.0
appVersion: 0.1.0
