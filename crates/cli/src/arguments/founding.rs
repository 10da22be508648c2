//! The steps of a founding among several sites.

use std::path::PathBuf;

use clap::Subcommand;

use super::values::{ServerSpec, path, setting};

#[derive(Subcommand)]
#[command(after_help = "\
Each site takes these steps, and sends what it prints to all others. Only one makes the plan.
  dbqs found card site --server a=a.example.org:7400,zone=a > a.card
  dbqs found plan *.card --need 3 > plan
  dbqs found deal site plan > a.deal
  dbqs found confirm site *.deal > a.receipt
  dbqs found finish site *.receipt")]
pub enum FoundCommand {
    /// Make a site's keys, and print its card
    Card {
        /// A new or empty folder for the site's secrets
        #[arg(value_parser = path())]
        site: PathBuf,
        /// Its server: NAME=HOST:PORT[,zone=Z][,weight=W][,roles=storage+membership]
        #[arg(long, value_name = "SERVER")]
        server: ServerSpec,
    },
    /// Print the plan of a cluster, from the cards of all sites
    Plan {
        #[arg(required = true, value_name = "CARD")]
        cards: Vec<PathBuf>,
        /// How many of the sites must sign each later change
        #[arg(long, value_name = "M")]
        need: u8,
        /// A policy setting, such as byzantine=2
        #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<String>,
    },
    /// Show the plan, and print the site's approval and its part of the cluster key
    Deal { site: PathBuf, plan: PathBuf },
    /// Check the deals of all sites, and print the site's receipt
    Confirm {
        site: PathBuf,
        #[arg(required = true, value_name = "DEAL")]
        deals: Vec<PathBuf>,
    },
    /// Check the receipts of all sites, and write the server's folder and the profiles
    Finish {
        site: PathBuf,
        #[arg(required = true, value_name = "RECEIPT")]
        receipts: Vec<PathBuf>,
    },
}
