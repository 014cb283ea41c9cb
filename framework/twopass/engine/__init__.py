"""Running a campaign: the driver, and the blocks of assets that its tasks work on."""
