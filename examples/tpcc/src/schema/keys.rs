//! The key of each table's rows. Their fields are big-endian, so that bytewise order is numeric order.

use std::{fmt, ops::Range};

pub use crate::store::Key;
use crate::{Error, Result, Table};

/// The range of all keys.
pub fn everything() -> Range<Key> {
    Key::EMPTY.extensions()
}

/// The key of a warehouse.
#[inline]
pub fn warehouse(warehouse: u16) -> Key {
    Key::EMPTY.then(warehouse.to_be_bytes())
}

/// The key of an item.
#[inline]
pub fn item(item: u32) -> Key {
    Key::EMPTY.then(item.to_be_bytes())
}

/// The key of a warehouse's stock of an item.
#[inline]
pub fn stock(warehouse: u16, item: u32) -> Key {
    self::warehouse(warehouse).then(item.to_be_bytes())
}

/// The last `N` bytes of a key of `table`.
pub(crate) fn suffix<const N: usize>(table: Table, key: &[u8]) -> Result<[u8; N]> {
    match key.last_chunk() {
        Some(bytes) => Ok(*bytes),
        None => Err(Error::MalformedRow(table)),
    }
}

/// A district, which begins the keys of its customers, payments and orders.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct DistrictId {
    /// The warehouse, from 1.
    pub warehouse: u16,
    /// The district within the warehouse, from 1 to 10.
    pub number: u8,
}

impl DistrictId {
    /// The ten districts of `warehouse`.
    pub fn all_of(warehouse: u16) -> [Self; crate::rows::DISTRICTS] {
        std::array::from_fn(|index| Self { warehouse, number: index as u8 + 1 })
    }

    /// The key of the district.
    #[inline]
    pub fn key(self) -> Key {
        warehouse(self.warehouse).then([self.number])
    }

    /// The key of a customer.
    #[inline]
    pub fn customer(self, customer: u16) -> Key {
        self.key().then(customer.to_be_bytes())
    }

    /// The key of the payment that brought the district's year-to-date total to `ytd_cents`.
    ///
    /// The specification gives history no key. Every payment raises the total in the transaction
    /// that inserts its row, so this one ascends and is unique across restarts without a counter.
    #[inline]
    pub fn history(self, ytd_cents: i64) -> Key {
        self.key().then(ytd_cents.to_be_bytes())
    }

    /// The key of an order, in both the order and the new-order table.
    #[inline]
    pub fn order(self, order: u32) -> Key {
        self.key().then(order.to_be_bytes())
    }

    /// The key of an order's line, counted from 1.
    #[inline]
    pub fn order_line(self, order: u32, line: u8) -> Key {
        self.order(order).then([line])
    }

    /// The key of a customer in the index by name.
    #[inline]
    pub fn customer_by_name(self, last: [u8; 16], first: [u8; 16], customer: u16) -> Key {
        self.key().then(last).then(first).then(customer.to_be_bytes())
    }

    /// The key of an order in the index by customer.
    #[inline]
    pub fn order_by_customer(self, customer: u16, order: u32) -> Key {
        self.customer(customer).then(order.to_be_bytes())
    }
}

impl fmt::Display for DistrictId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "district {} of warehouse {}", self.number, self.warehouse)
    }
}
