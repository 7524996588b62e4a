//! What a transaction tells its terminal.

use crate::{keys::DistrictId, rows::DISTRICTS};

/// What a committed transaction did. Each date is the one that it stored in its rows.
#[derive(Clone, Copy, Debug)]
pub enum Receipt {
    /// An order was entered.
    NewOrder {
        /// The order's district.
        district: DistrictId,
        /// The order's number.
        order: u32,
        /// The entry date.
        date: u64,
    },
    /// A payment was taken.
    Payment {
        /// The district that took it.
        district: DistrictId,
        /// The district's new total, which completes the history row's key.
        ytd_cents: i64,
        /// The payment's date.
        date: u64,
    },
    /// A customer's newest order was looked up.
    OrderStatus {
        /// The order's number.
        order: u32,
    },
    /// A warehouse's oldest orders were delivered.
    Delivery {
        /// The warehouse.
        warehouse: u16,
        /// The order delivered in each district, or 0 where none was waiting.
        orders: [u32; DISTRICTS],
        /// The delivery date.
        date: u64,
    },
    /// The stock of recently sold items was examined.
    StockLevel {
        /// The items below the threshold.
        low_items: u32,
    },
}
