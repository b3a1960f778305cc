"""Write the tutorial's invented files: an ad server's `log.csv`, and `campaigns.xlsx`.

The server gave each impression to the most valuable ad that had budget left. It learnt of spend
only once an hour, so it passed some limits.
"""

import csv
import math
import random
from collections import defaultdict
from datetime import date, datetime, timedelta
from typing import NamedTuple

from openpyxl import Workbook

START = datetime(2026, 3, 2)
CAMPAIGNS = [
    ("Acme Shoes", 2400, None, date(2026, 3, 2), date(2026, 3, 15)),
    ("Bolt Bikes", 1500, 150, date(2026, 3, 2), date(2026, 3, 15)),
    ("Cedar Coffee", 1200, None, date(2026, 3, 2), date(2026, 3, 8)),
    ("Dune Travel", 1800, None, date(2026, 3, 6), date(2026, 3, 15)),
    ("Echo Audio", 1500, 120, date(2026, 3, 9), date(2026, 3, 15)),
]


class Offer(NamedTuple):
    value: float
    option: str
    campaign: str = ""
    cost: float = 0.0


book = Workbook()
sheet = book.worksheets[0]
sheet.append(["Campaign", "Budget", "Daily Cap", "Start Date", "End Date"])
for campaign in CAMPAIGNS:
    sheet.append(campaign)
book.save("campaigns.xlsx")

random.seed(1)
# In all by name, and by name and day: what the server knows of, and what it has yet to hear of.
spend: dict[object, float] = defaultdict(float)
late: dict[object, float] = defaultdict(float)
with open("log.csv", "w", newline="") as file:
    log = csv.writer(file)
    log.writerow(["Request ID", "Time", "Option", "Campaign", "Cost", "Value", "Served", "Country"])
    number = 0
    for hour in range(14 * 24):
        for key, amount in late.items():
            spend[key] += amount
        late.clear()
        count = round(90 * (1 - 0.7 * math.cos((hour - 3) * math.pi / 12)))
        for second in sorted(random.sample(range(3600), count)):
            number += 1
            time = START + timedelta(hours=hour, seconds=second)
            day = time.date()
            country = random.choice(["US", "CA", "UK"])
            best = Offer(0.05, "house ad")
            offers = [best]
            for name, budget, cap, first, last in random.sample(CAMPAIGNS, 3):
                if first <= day <= last:
                    cost = round(random.uniform(0.4, 1.2), 2)
                    value = round(cost * random.lognormvariate(0, 0.5), 2)
                    offers.append(Offer(value, f"{name.split()[0].lower()} ad", name, cost))
                    if spend[name] < budget and spend[name, day] < (cap or math.inf):
                        best = max(best, offers[-1])
            late[best.campaign] += best.cost
            late[best.campaign, day] += best.cost
            for offer in offers:
                served = "yes" if offer == best else "no"
                cells = offer.option, offer.campaign, offer.cost or "", offer.value
                log.writerow([number, time, *cells, served, country])
print(f"wrote campaigns.xlsx, and log.csv with {number:,} requests")
