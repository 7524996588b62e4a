//! The rows of clause 1.3, less the columns that their keys hold.
//!
//! Layouts are fixed, in the machine's byte order. Text is padded with zeros to its greatest length,
//! money is in cents, rates are in ten-thousandths, dates are microseconds since 1970, and null is 0.

use std::time::SystemTime;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{Error, Result, Table, Transaction, keys::Key};

/// The districts of a warehouse.
pub const DISTRICTS: usize = 10;
/// The customers of a district, and the orders that it starts with.
pub const CUSTOMERS: u16 = 3000;
/// The orders of a district that start out delivered.
pub const DELIVERED_ORDERS: u32 = 2100;
/// The items, all of which every warehouse stocks.
pub const ITEMS: u32 = 100_000;
/// The most lines that an order has.
pub const MAX_LINES: usize = 15;

/// A row of one table.
pub trait Row: FromBytes + IntoBytes + Immutable + KnownLayout + Copy + Send + Sync {
    /// The table that holds these rows.
    const TABLE: Table;

    /// The row in `bytes`, without a copy.
    #[inline]
    fn view(bytes: &[u8]) -> Result<&Self> {
        Self::ref_from_bytes(bytes).map_err(|_| Error::MalformedRow(Self::TABLE))
    }

    /// The row in `value`, which is the result of looking up `key` and must be there.
    #[inline]
    fn found<'v>(key: &Key, value: Option<&'v [u8]>) -> Result<&'v Self> {
        match value {
            Some(bytes) => Self::view(bytes),
            None => Err(Error::MissingRow(Self::TABLE, *key)),
        }
    }
}

/// Reads a row that must exist.
pub async fn read<R: Row>(tx: &mut impl Transaction, key: &Key) -> Result<R> {
    tx.get_with(R::TABLE, key, |value| R::found(key, value).copied()).await
}

/// Inserts or replaces a row.
pub async fn write<R: Row>(tx: &mut impl Transaction, key: &Key, row: &R) -> Result<()> {
    tx.put(R::TABLE, key, row.as_bytes()).await
}

/// Shows rows that must exist to `read`, each with its position, in any order.
pub(crate) async fn read_many<R: Row>(
    tx: &mut impl Transaction,
    keys: &[Key],
    mut read: impl FnMut(usize, &R) + Send,
) -> Result<()> {
    let read = |at, value: Option<&[u8]>| R::found(&keys[at], value).map(|row| read(at, row));
    tx.get_many_with(R::TABLE, keys, read).await
}

/// Inserts or replaces rows.
pub(crate) async fn write_many<R: Row>(
    tx: &mut impl Transaction,
    rows: impl Iterator<Item = (Key, R)>,
) -> Result<()> {
    let rows: Vec<_> = rows.map(|(key, row)| (key, Stored(row))).collect();
    tx.put_many(R::TABLE, &rows).await
}

/// Changes rows that must exist. `change` gets each row's position, and may get a row again.
pub(crate) async fn update_many<R: Row>(
    tx: &mut impl Transaction,
    keys: &[Key],
    mut change: impl FnMut(usize, &mut R) + Send,
) -> Result<()> {
    let change = |at, old: &[u8]| {
        let mut row = *R::view(old)?;
        change(at, &mut row);
        Ok(Stored(row))
    };
    tx.update(R::TABLE, keys, change).await
}

/// Changes a row that must exist, and returns it as it then is.
pub(crate) async fn update<R: Row>(
    tx: &mut impl Transaction,
    key: &Key,
    change: impl Fn(&mut R) + Send + Sync,
) -> Result<R> {
    let mut changed = R::new_zeroed();
    let change = |_, row: &mut R| {
        change(row);
        changed = *row;
    };
    update_many(tx, std::slice::from_ref(key), change).await.map(|()| changed)
}

/// A row as a value.
struct Stored<R>(R);

impl<R: Row> AsRef<[u8]> for Stored<R> {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// The current date, which is never null.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(1, |elapsed| elapsed.as_micros() as u64)
}

/// A text field without its padding.
pub(crate) fn trimmed(field: &[u8]) -> &[u8] {
    &field[..field.iter().position(|&byte| byte == 0).unwrap_or(field.len())]
}

/// A text field made of `parts`, cut off at its greatest length.
pub(crate) fn joined<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut field = [0; N];
    let mut len = 0;
    for part in parts {
        let taken = part.len().min(N - len);
        field[len..len + taken].copy_from_slice(&part[..taken]);
        len += taken;
    }
    field
}

/// A postal address.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Address {
    /// The first street line.
    pub street_1: [u8; 20],
    /// The second street line.
    pub street_2: [u8; 20],
    /// The city.
    pub city: [u8; 20],
    /// The state.
    pub state: [u8; 2],
    /// The postal code.
    pub zip: [u8; 9],
}

/// A warehouse.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Warehouse {
    /// `W_YTD`.
    pub ytd_cents: i64,
    /// `W_TAX`.
    pub tax: u16,
    /// `W_NAME`.
    pub name: [u8; 10],
    /// The address.
    pub address: Address,
}

impl Row for Warehouse {
    const TABLE: Table = Table::Warehouse;
}

/// A district.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct District {
    /// `D_YTD`.
    pub ytd_cents: i64,
    /// `D_NEXT_O_ID`.
    pub next_order: u32,
    /// `D_TAX`.
    pub tax: u16,
    /// `D_NAME`.
    pub name: [u8; 10],
    /// The address.
    pub address: Address,
}

impl Row for District {
    const TABLE: Table = Table::District;
}

/// A customer.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Customer {
    /// `C_BALANCE`.
    pub balance_cents: i64,
    /// `C_YTD_PAYMENT`.
    pub ytd_payment_cents: i64,
    /// `C_PAYMENT_CNT`.
    pub payment_count: u32,
    /// `C_DELIVERY_CNT`.
    pub delivery_count: u32,
    /// `C_CREDIT_LIM`.
    pub credit_limit_cents: i64,
    /// `C_SINCE`.
    pub since: u64,
    /// `C_DISCOUNT`.
    pub discount: u16,
    /// `C_CREDIT`.
    pub credit: [u8; 2],
    /// `C_FIRST`.
    pub first: [u8; 16],
    /// `C_MIDDLE`.
    pub middle: [u8; 2],
    /// `C_LAST`.
    pub last: [u8; 16],
    /// The address.
    pub address: Address,
    /// `C_PHONE`.
    pub phone: [u8; 16],
    /// `C_DATA`.
    pub data: [u8; 500],
}

impl Row for Customer {
    const TABLE: Table = Table::Customer;
}

/// A payment. Its key names the district that took it.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct History {
    /// `H_C_W_ID`.
    pub customer_warehouse: u16,
    /// `H_C_D_ID`.
    pub customer_district: u8,
    /// `H_C_ID`.
    pub customer: u16,
    /// `H_DATE`.
    pub date: u64,
    /// `H_AMOUNT`.
    pub amount_cents: i64,
    /// `H_DATA`.
    pub data: [u8; 24],
}

impl Row for History {
    const TABLE: Table = Table::History;
}

/// An order.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Order {
    /// `O_C_ID`.
    pub customer: u16,
    /// `O_ENTRY_D`.
    pub entry_date: u64,
    /// `O_CARRIER_ID`.
    pub carrier: u8,
    /// `O_OL_CNT`.
    pub line_count: u8,
    /// `O_ALL_LOCAL`.
    pub all_local: u8,
}

impl Row for Order {
    const TABLE: Table = Table::Order;
}

/// A line of an order.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct OrderLine {
    /// `OL_I_ID`.
    pub item: u32,
    /// `OL_SUPPLY_W_ID`.
    pub supply_warehouse: u16,
    /// `OL_DELIVERY_D`.
    pub delivery_date: u64,
    /// `OL_QUANTITY`.
    pub quantity: u8,
    /// `OL_AMOUNT`.
    pub amount_cents: i64,
    /// `OL_DIST_INFO`.
    pub district_info: [u8; 24],
}

impl Row for OrderLine {
    const TABLE: Table = Table::OrderLine;
}

/// An item.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Item {
    /// `I_IM_ID`.
    pub image: u32,
    /// `I_PRICE`.
    pub price_cents: i64,
    /// `I_NAME`.
    pub name: [u8; 24],
    /// `I_DATA`.
    pub data: [u8; 50],
}

impl Row for Item {
    const TABLE: Table = Table::Item;
}

/// A warehouse's stock of an item.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub struct Stock {
    /// `S_QUANTITY`.
    pub quantity: u16,
    /// `S_YTD`.
    pub ytd: u32,
    /// `S_ORDER_CNT`.
    pub order_count: u32,
    /// `S_REMOTE_CNT`.
    pub remote_count: u32,
    /// `S_DIST_01` to `S_DIST_10`.
    pub district_info: [[u8; 24]; DISTRICTS],
    /// `S_DATA`.
    pub data: [u8; 50],
}

impl Row for Stock {
    const TABLE: Table = Table::Stock;
}
